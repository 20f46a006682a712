"""Speed and memory beside peers, as the table in docs/performance.md.

python -m benchmarks.speed [PART ...]
"""

import sys
import warnings

from benchmarks import alarms, commands, fits, many_assets
from benchmarks.contest import markdown
from benchmarks.exports import long_tables
from benchmarks.extended import extended_filters
from benchmarks.kernels import kernels
from benchmarks.watching import watcher_memory

PARTS = {
    "fleet": fits.on_the_fleet,
    "command": fits.whole_command,
    "signals": fits.many_signals,
    "year": fits.a_year,
    "start": commands.start_up,
    "kernels": kernels,
    "extended": extended_filters,
    "diagnosis": commands.diagnosis,
    "exports": long_tables,
    "scaling": commands.scaling,
    "invocations": commands.invocations,
    "streams": commands.streams,
    "large-request": commands.beside_a_large_request,
    "state": commands.stream_state,
    "watch": watcher_memory,
    "assets": many_assets.growth,
    "fleet-watch": many_assets.one_watcher,
    "stores": alarms.stores,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(markdown([], ["work", "peer", "faultbank", "the peer", "ratio"]))
    for part in sys.argv[1:] or PARTS:
        for row in PARTS[part]():
            print("| " + " | ".join(row) + " |", flush=True)
