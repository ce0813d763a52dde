"""The command ``emulate``."""

import json
import signal
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from lab_driver.cli._common import JsonOption, ProtocolName, SeedOption, say
from lab_driver.errors import InputError


def emulate(
    model: Annotated[
        str,
        typer.Argument(metavar="MODEL", help="A driver's name, such as ell14, or a bench file."),
    ],
    transport: Annotated[
        Literal["pty", "tcp"] | None, typer.Option(help="By default a pty, where there is one.")
    ] = None,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="Of one instrument on TCP: by default a free one.")
    ] = 0,
    stage: Annotated[str | None, typer.Option(help="What is on an APT controller.")] = None,
    fault: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[INSTRUMENT.]FAULT[:AFTER]",
            help="Strike once, after so many occasions. Repeatable.",
        ),
    ] = None,
    protocol: Annotated[ProtocolName, typer.Option(help="Of a bench.")] = "two-photon",
    out: Annotated[
        Path | None, typer.Option(help="Where to write the bench file that reaches the emulators.")
    ] = None,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Serve one instrument, or a whole bench, until interrupted. The first line is JSON."""
    from lab_driver.simulators.emulators import Server, make_emulator

    emulators: dict[str, Any]
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        if model.lower().endswith(".toml") or Path(model).is_file():
            from lab_driver.bench import EmulatedBench
            from lab_driver.formats._internal import unused_paths

            bench = stack.enter_context(
                EmulatedBench(model, protocol=protocol, transport=transport)
            )
            path = bench.write(out or unused_paths(Path(), f"{Path(model).stem}-emulated.toml")[0])
            emulators, address = bench.emulators, {"bench": str(path.absolute())}
        else:
            name = model.lower()
            emulators = {"": make_emulator(name, seed=seed, stage=stage)}
            server = stack.enter_context(
                Server(
                    emulators[""], transport or ("tcp" if name == "ocean" or port else None), port
                )
            )
            address = {"resource": server.resource} | ({"port": server.port} if server.port else {})
        for given in fault or ():
            place, _, after = given.partition(":")
            instrument, _, kind = place.rpartition(".")
            if instrument not in emulators or not (after or "0").isdecimal():
                names = " or ".join(f"{name}.drop:5".lstrip(".") for name in emulators)
                raise InputError(f"--fault {given}: write it like {names}")
            emulators[instrument].inject(kind, after=int(after or 0))
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        print(json.dumps(address), flush=True)
        if not as_json:
            say("serving; stop with Ctrl-C")
        while True:
            time.sleep(0.2)
