#!/bin/sh
# Makes FOLDER/canceller.wasm from what `harmonium export canceller -o FOLDER --name canceller` wrote.
# On Debian it needs clang, lld, wasi-libc and libclang-rt-dev-wasm32. The module imports nothing.
set -eu
"${CLANG:-clang}" --target=wasm32-wasi -std=c99 -Wall -Wextra -O3 -msimd128 -mbulk-memory \
  -nostartfiles -Wl,--no-entry,--strip-all \
  -Wl,--export=canceller_state_size,--export=canceller_init,--export=canceller_step \
  -Wl,--export=canceller_play,--export=canceller_capture,--export=canceller_clear_playback \
  -Wl,--export=canceller_delay,--export=canceller_realignments \
  -I"$1" "$1/canceller.c" "$(dirname "$0")/webassembly.c" -o "$1/canceller.wasm"
