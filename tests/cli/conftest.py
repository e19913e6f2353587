import json
from typing import NamedTuple

import pytest

from harmonium_jax import cli
from harmonium_jax.cli.app import cancel, demo, discover, identify, simulate, train

# Scripts read these, so no command may lose one.
IDENTIFIED = "input output num_samples sample_rate model error_db whole_error_db figure"
RELEASED_KEYS = {
    "identify": f"{IDENTIFIED} saved",
    "demo": f"{IDENTIFIED} frozen_error_db",
    "cancel": "output sample_rate num_samples num_channels reduction_db delay_seconds "
    "reference_advance_seconds clipped_samples",
    "train": "output validation_loss",
}


class Outcome(NamedTuple):
    command: str
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        results = json.loads(self.out)
        assert results.keys() >= {"warnings", *RELEASED_KEYS.get(self.command, "").split()}
        return results


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    """Runs the command in this process, in an empty folder, and leaves JAX's settings alone."""
    monkeypatch.chdir(tmp_path)
    for module in (cancel, demo, discover, identify, simulate, train):
        monkeypatch.setattr(module, "enable_compilation_cache", lambda: None)

    def run(*arguments):
        with pytest.raises(SystemExit) as exit:
            cli.main([str(argument) for argument in arguments])
        return Outcome(arguments[0] if arguments else "", exit.value.code, *capfd.readouterr())

    return run
