"""Whoever adds a table, a column or an event's field has to say whether it is personal."""

from duebook.events import EventType
from models.personal_data.columns import TABLES
from models.personal_data.events import PERSONAL, PLAIN, PLAIN_HERE
from models.tables import metadata


def test_every_column_is_classified_once_in_models_personal_data():
    classified = [
        f"{held.name}.{column}"
        for held in TABLES
        for column in (*f"{held.plain} {held.invoiced} {held.deleted}".split(), *held.blanked, *held.rewritten)
    ]
    assert sorted(classified) == sorted(str(column) for table in metadata.tables.values() for column in table.c)


def test_a_table_that_names_an_account_or_is_personal_says_how_to_find_its_rows():
    unowned = [held for held in TABLES if held.owned is None]
    assert not [each for each in unowned if each.is_erased or {"account", "subscription"} & set(each.table.c.keys())]


def test_every_field_of_an_event_is_classified_once_in_models_personal_data():
    def classes(kind, name):
        return [*PERSONAL.get(kind, ()), *PLAIN.split(), *PLAIN_HERE.get(kind, "").split()].count(name)

    assert [(kind.value, name) for kind in EventType for name in kind.fields if classes(kind, name) != 1] == []
