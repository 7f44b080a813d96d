"""The screen of test_screen.py on PostgreSQL with RabbitMQ."""

import os
import secrets
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
import sqlalchemy


def free_ports(count):
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


@pytest.fixture
def servers(missing):
    """The ports of PostgreSQL and RabbitMQ, and the password."""
    ports, password = free_ports(4), "p" + secrets.token_hex(12)
    with tempfile.TemporaryDirectory(prefix="longwave-servers-") as folder:  # pytest's own is closed to other users
        command = [Path(__file__).with_name("servers"), folder, *map(str, ports)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, env=os.environ | {"PASSWORD": password}, **pipes) as script:
            if script.stdout.readline() != "ready\n":
                assert script.wait() == 77, "the servers did not start"
                missing("Debian's packages postgresql and rabbitmq-server")
            yield ports[0], ports[1], password


CREATE_PROFILE = """
import sys
from aiida.manage.configuration import create_profile, get_config

postgres, rabbitmq, password, repository = sys.argv[1:]
storage = {"engine": "postgresql_psycopg", "hostname": "127.0.0.1", "port": int(postgres), "name": "aiida"}
broker = {"protocol": "amqp", "host": "127.0.0.1", "port": int(rabbitmq), "virtual_host": ""}
login = {"username": "longwave", "password": password}
storage = {f"database_{key}": value for key, value in (storage | login).items()}
config = get_config(create=True)
create_profile(
    config,
    name="longwave",
    email="aiida@localhost",
    storage_backend="core.psql_dos",
    storage_config=storage | {"repository_uri": repository},
    broker_backend="core.rabbitmq",
    broker_config={f"broker_{key}": value for key, value in (broker | login).items()},
)
config.set_option("warnings.rabbitmq_version", False)  # the script has switched off the timeout that it warns of
config.set_default_profile("longwave")
config.store()
"""


@pytest.mark.everything
def test_a_screen_on_postgresql_with_rabbitmq(servers, other_daemon, cli, crowd_of, table, hostile_names, tmp_path):
    postgres, rabbitmq, password = servers
    env, crowd = {"AIIDA_PATH": str(tmp_path)}, crowd_of(8)
    group, words = crowd.group, crowd.words
    arguments = [str(postgres), str(rabbitmq), password, (tmp_path / "repository").as_uri()]
    subprocess.run([sys.executable, "-c", CREATE_PROFILE, *arguments], env=os.environ | env, check=True)

    done = cli(*words, "--wait", env=env)
    assert done.returncode == 0, done.stderr
    url = f"postgresql://longwave:{password}@127.0.0.1:{postgres}/results"
    rows = table("--group", group, "--sql", url, env=env)
    crowd.check(rows)
    assert cli(*words, env=env).returncode == 0
    assert table(env=env) == rows

    engine = sqlalchemy.create_engine(url.replace("postgresql", "postgresql+psycopg"), poolclass=sqlalchemy.NullPool)
    with engine.connect() as connection:
        stored = connection.exec_driver_sql("SELECT uuid, name, group_name FROM longwave_results").all()
    assert {row.uuid for row in stored} == {row["uuid"] for row in rows}
    assert {row.name for row in stored} > set(hostile_names) and {row.group_name for row in stored} == {group}
