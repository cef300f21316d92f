import pytest

from spl1._cli import main


@pytest.fixture
def command_line(tmp_path, monkeypatch, capsys):
    """Run a command in a new folder, check its exit status, and return what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        try:
            code = main(command.split())
        except SystemExit as stop:
            code = stop.code
        output = capsys.readouterr()
        assert code == status, output.err
        return output

    return run
