import shutil

import pytest

import harmonium_jax as hj
from benchmarks.compiled import SANITIZERS, Compiled

BUILDS = {
    "gcc": ("gcc", "-O2"),
    "clang": ("clang", "-O3", "-march=native"),
    "gcc sanitized": ("gcc", "-O0", *SANITIZERS),
    "clang sanitized": ("clang", "-O0", *SANITIZERS),
}


@pytest.fixture(scope="session")
def need():
    def need(*programs):
        for program in programs:
            if not shutil.which(program):
                pytest.skip(f"{program} is not installed")

    return need


@pytest.fixture(scope="session")
def build(need):
    def build(folder, kind):
        need(BUILDS[kind][0])
        return Compiled(folder, *BUILDS[kind])

    return build


@pytest.fixture(params=BUILDS)
def kind(request):
    return request.param


@pytest.fixture
def in_c(build, tmp_path):
    def in_c(thing, kind="gcc sanitized", **options):
        hj.export_c(thing, tmp_path, **options)
        return build(tmp_path, kind)

    return in_c
