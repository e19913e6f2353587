"""The saved types of what `discover` finds, and their migrations."""

from harmonium_jax.files.saved.areas import Area

AREA = Area(
    modules={},
    records={},
)
