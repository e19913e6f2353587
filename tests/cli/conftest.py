import json
from typing import NamedTuple

import pytest

from harmonium_jax import cli


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    """Runs the command in this process, in an empty folder, and leaves JAX's settings alone."""
    monkeypatch.chdir(tmp_path)
    for module in (cli.cancel, cli.demo, cli.discover, cli.identify, cli.simulate, cli.train):
        monkeypatch.setattr(module, "enable_compilation_cache", lambda: None)

    def run(*arguments):
        with pytest.raises(SystemExit) as exit:
            cli.main([str(argument) for argument in arguments])
        return Outcome(exit.value.code, *capfd.readouterr())

    return run
