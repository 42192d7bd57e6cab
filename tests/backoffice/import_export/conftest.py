import pytest

from adapters.files.spreadsheet import write_spreadsheet


@pytest.fixture
def saved(tmp_path):
    def save(*rows):
        header = list(dict.fromkeys(column for row in rows for column in row))
        with (tmp_path / "in.csv").open("wb") as file:
            write_spreadsheet(file, "csv", header, ([row.get(column) for column in header] for row in rows))
        return tmp_path / "in.csv"

    return save
