import pytest

from aiida_longwave.io.structures import read_structure_file


@pytest.fixture
def read_file(tmp_path):
    def save_and_read(text):
        (tmp_path / "input").write_text(text)
        return read_structure_file(tmp_path / "input")

    return save_and_read
