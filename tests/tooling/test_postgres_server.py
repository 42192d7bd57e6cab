from contextlib import closing

import psycopg2
import pytest

from tests.servers.postgres import PostgresServer


def run(url, statement):
    with closing(psycopg2.connect(url)) as connection, connection, connection.cursor() as cursor:
        cursor.execute(statement)
        return cursor.fetchall() if cursor.description else None


def test_commits_outlive_a_crash_and_a_restore_forgets_what_came_later():
    with PostgresServer() as server:
        url, other = server.new_database(), server.new_database()
        run(url, "CREATE TABLE cities AS SELECT 'Łódź' AS name")
        backup = server.dump(url)
        run(url, "INSERT INTO cities VALUES ('東京')")
        server.kill()
        with pytest.raises(psycopg2.OperationalError):
            run(url, "SELECT 1")
        server.start()
        assert run(url, "SELECT * FROM cities") == [("Łódź",), ("東京",)]
        server.restore(url, backup)
        server.restart()
        assert run(url, "SELECT * FROM cities") == [("Łódź",)]
        assert run(other, "SELECT to_regclass('cities')") == [(None,)]
