import io
import os
import zipfile
from datetime import UTC, date, datetime
from decimal import Decimal

import openpyxl
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

from adapters.files.cells import read_boolean
from adapters.files.dates import Dates
from adapters.files.grid import Unreadable, trim
from adapters.files.headers import Columns
from adapters.files.numbers import Numbers
from adapters.files.spreadsheet import write_csv, write_spreadsheet, write_xlsx
from adapters.files.tables import open_table
from duebook.errors import BadInput
from duebook.money import Money

COLUMNS = Columns({"id": [], "full_name": [], "postal_code": ["zip"]}, required=["id", "full_name"])


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "file"

    def rows_of(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with open_table(path, COLUMNS, **options) as table:
            return [(row.line, row.fault or by_column(table, row)) for row in table.rows]

    return rows_of


def by_column(table, row):
    return {
        column: cell for column, cell in zip(table.header.columns, row.cells, strict=False) if column and cell != ""
    }


def workbook(formats=None, **sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for place, code in (formats or {}).items():
            sheet[place].number_format = code
    book.save(file)
    return file.getvalue()


def with_parts(content, change):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as new:
        parts = {name: old.read(name).decode() for name in old.namelist()}
        for name, text in (parts | change(parts)).items():
            new.writestr(name, text)
    return file.getvalue()


def written(kind, rows):
    file = io.BytesIO()
    assert write_spreadsheet(file, kind, ["id", "full_name"], iter(rows)) == len(rows)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "line"),
    [
        ('id,full_name\n007,"Café, Inc."', 2),
        ("ID;Full Name;\r\n007;Café, Inc.;\r\n;;\r\n".encode("cp1252"), 2),
        ("fullName\tnote\tid\nCafé, Inc.\tx\t007\n".encode("utf-16"), 2),
        ("\ufeffsep=~\nid~full-name\n007~Café, Inc.\n", 3),
        ('"Customers, 2027\n\n id | full name \n\n 007\u00a0| "Café, Inc." \n', 5),
        ('id,"full\nname"\nid,"full\nname"\n="007","Café, Inc."\n', 5),
        (workbook(Notes=[["hello"]], Data=[["Title"], [], [None, "ID", "Full name"], [None, "007", "Café, Inc. "]]), 4),
    ],
    ids=["clean", "semicolons", "tabs", "sep", "title", "wrapped and repeated header", "xlsx"],
)
def test_a_table_reads_the_same_however_it_was_saved(read, content, line):
    assert read(content) == [(line, {"id": "007", "full_name": "Café, Inc."})]


def test_bad_lines_keep_their_real_numbers(read):
    rows = read('id,full_name\n1,"two\nlines"\n2,Bolt, Inc.\n3,"Acme\n4,"Dyno"\n5,Last\n6,"Cut')
    assert [line for line, _ in rows] == [2, 4, 5, 7, 8]
    assert rows[0][1] == {"id": "1", "full_name": "two\nlines"}
    assert "more cells than the header's 2" in rows[1][1]
    assert "is not closed" in rows[2][1]
    assert "is not closed" in rows[4][1]


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        ("\n\n", "is empty"),
        ("1,Ada\n", "no header in its first 50 lines: expected the columns id, full_name"),
        (b"\xd0\xcf\x11\xe0", "old XLS file"),
        (workbook(Data=[["id", "full_name"]])[:-100], "is damaged"),
        (workbook(A=[["id", "full_name"]], B=[["id", "full_name"]]), "sheets A, B: choose one with --sheet"),
        (with_parts(workbook(), lambda _: {"xl/styles.xml": " " * 20_000_001}), "too large"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_is_no_table_names_the_cause(read, content, fault):
    with pytest.raises(BadInput, match=fault):
        read(content)


def test_a_sheet_can_be_chosen(read):
    both = workbook(Old=[["id", "full_name"], ["1"]], New=[["id", "full_name"], ["2"]])
    assert read(both, sheet="new") == [(2, {"id": "2"})]


def test_typed_cells_are_what_the_spreadsheet_shows(read):
    rows = [["id", "full_name", "zip"], [0.1 + 0.2, date(2027, 1, 31), 2134], [True, "=A2", "#REF!"]]
    (_, first), (_, second) = read(workbook({"C2": "00000"}, Data=rows))
    assert first == {"id": Decimal("0.3"), "full_name": datetime.fromisoformat("2027-01-31"), "postal_code": "02134"}
    assert second["id"] is True
    assert "no saved result" in second["full_name"].why
    assert second["postal_code"] == Unreadable("the cell shows the error #REF!")


def test_shared_strings_as_excel_writes_them(read):
    main = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
    guide = '<rPh sb="0" eb="2"><t>トウキョウ</t></rPh>'
    texts = "<t>id</t>", "<r><t>full_</t></r><r><t>name</t></r>", f"<t>東京</t>{guide}"
    rows = '<row><c t="s"><v>0</v></c><c t="s"><v>1</v></c></row><row r="9"><c r="B9" t="s"><v>2</v></c></row>'
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    declared = f'<Override PartName="/xl/sharedStrings.xml" ContentType="{kind}"/></Types>'
    content = with_parts(
        workbook(),
        lambda parts: {
            "[Content_Types].xml": parts["[Content_Types].xml"].replace("</Types>", declared),
            "xl/sharedStrings.xml": f"<sst {main}>{''.join(f'<si>{text}</si>' for text in texts)}</sst>",
            "xl/worksheets/sheet1.xml": f"<worksheet {main}><sheetData>{rows}</sheetData></worksheet>",
        },
    )
    assert read(content) == [(9, {"full_name": "東京"})]


def test_a_workbook_goes_through_a_pipe(monkeypatch):
    reading, writing = os.pipe()
    with os.fdopen(writing, "wb") as sender:
        write_xlsx(sender, ["id", "full_name"], [["1", "Ada"]])
    with os.fdopen(reading) as stdin:
        monkeypatch.setattr("sys.stdin", stdin)
        with open_table("-", COLUMNS) as table:
            assert [row.cells for row in table.rows] == [["1", "Ada"]]


def test_a_workbook_goes_to_a_file_that_only_appends(read, tmp_path):
    with (tmp_path / "appended").open("ab") as file:
        write_xlsx(file, ["id", "full_name"], [["1", "Ada"]])
    assert read((tmp_path / "appended").read_bytes()) == [(2, {"id": "1", "full_name": "Ada"})]


def test_text_is_never_a_formula_and_sums_are_numbers():
    rows = [["=1+1", Money(-1250, "USD")], ["+15550100", Money(1250, "KWD")], ["@x", 3], ["-x", None]]
    assert (
        written("csv", rows).decode() == "\ufeffid,full_name\r\n'=1+1,-12.50\r\n'+15550100,1.250\r\n'@x,3\r\n'-x,\r\n"
    )
    texts, sums = openpyxl.load_workbook(io.BytesIO(written("xlsx", rows))).active.iter_cols(min_row=2)
    assert [(cell.value, cell.data_type) for cell in texts] == [(row[0], "s") for row in rows]
    assert [(cell.value, cell.number_format) for cell in sums[:2]] == [(-12.5, "#,##0.00"), (1.25, "#,##0.000")]


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_values_read_back(read, kind):
    instant = datetime(2027, 1, 31, 23, 59, 59, tzinfo=UTC)
    rows = [[Money(123_456_789_012_345_678, "USD"), instant], [Money(1250, "KWD"), False]]
    (_, first), (_, second) = read(written(kind, rows))
    assert Numbers("point").read_sum(first["id"]).amount == Decimal("1234567890123456.78")
    assert Numbers("point").read_sum(second["id"]).amount == Decimal("1.25")
    assert (Dates().read(first["full_name"]), read_boolean(second["full_name"])) == (instant, False)


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
@settings(derandomize=True, max_examples=30, deadline=None, database=None)
@given(
    st.lists(st.lists(st.sampled_from([*"=+-@'\",;\t\n 0é東😀\x07<&", "_x0041_", "#N/A"])).map("".join), max_size=30)
)
def test_any_text_reads_back_but_for_the_space_around_it(read, kind, texts):
    rows = read(written(kind, [["a", text] for text in texts]))
    assert [cells.get("full_name", "") for _, cells in rows] == [trim(text) for text in texts]


def test_rows_run_on_from_a_full_sheet(read):
    file = io.BytesIO()
    write_xlsx(file, ["id", "full_name"], ([str(n)] for n in range(6)), title="Invoices", sheet_rows=3)
    assert openpyxl.load_workbook(file).sheetnames == ["Invoices", "Invoices, part 2", "Invoices, part 3"]
    assert [cells["id"] for _, cells in read(file.getvalue())] == list("012345")


def test_csv_leaves_as_its_rows_arrive():
    file = io.BytesIO()
    write_csv(file, ["bytes so far"], ([file.tell()] for _ in range(2)))
    assert file.getvalue().split()[-2:] == [b"17", b"21"]


def test_a_failed_workbook_leaves_no_temporary_file(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(BadInput, match="32,767 characters"):
        write_xlsx(io.BytesIO(), ["id"], [["a"], ["x" * 32_768]])
    assert list(tmp_path.iterdir()) == []


def test_a_formula_reads_as_its_saved_result(read):
    book = xlsxwriter.Workbook(file := io.BytesIO())
    sheet = book.add_worksheet()
    sheet.write_row(0, 0, ["id", "full_name"])
    sheet.write_row(1, 0, ["1", "Ada"])
    sheet.write_formula(3, 0, "=A2+1", value=2)
    sheet.write_formula(3, 1, '=B2&"m"', value="Adam")
    book.close()
    assert read(file.getvalue())[1] == (4, {"id": Decimal(2), "full_name": "Adam"})


def test_rows_beyond_a_sheets_declared_size_are_read(read):
    name, content = "xl/worksheets/sheet2.xml", workbook(Data=[["id", "full_name"], ["1", "Ada"]])
    assert read(with_parts(content, lambda parts: {name: parts[name].replace("A1:B2", "A1:A1")})) == read(content)


def test_text_that_looks_like_a_sheets_own_markup_stays_text(read):
    assert read(written("xlsx", [["{=1}", "<r><t>x</t></r>"]])) == [(2, {"id": "{=1}", "full_name": "<r><t>x</t></r>"})]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_first_accent_may_come_late_in_a_long_file(read, encoding):
    content = "id,full_name\n" + "1,Ada\n" * 20_000 + "2,Müller & Söhne\n"
    assert read(content.encode(encoding))[-1] == (20_002, {"id": "2", "full_name": "Müller & Söhne"})


@pytest.mark.parametrize("name", ["碴欢画功", "厄瓜多尔", "a\u200bb", "§ 4"])
def test_utf_8_is_never_taken_for_another_encoding(read, name):
    assert read(f"id,full_name\n1,{name}\n") == [(2, {"id": "1", "full_name": name})]


@pytest.mark.parametrize("built_in_format", [14, 31, 57])
def test_a_date_is_a_date_in_the_formats_of_any_country(read, built_in_format):
    book = xlsxwriter.Workbook(file := io.BytesIO(), {"date_1904": True})
    sheet = book.add_worksheet()
    sheet.write_row(0, 0, ["id", "full_name"])
    sheet.write_datetime(1, 0, date(2027, 1, 31), book.add_format({"num_format": built_in_format}))
    book.close()
    assert read(file.getvalue()) == [(2, {"id": datetime.fromisoformat("2027-01-31")})]
