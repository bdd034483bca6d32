"""The `query` command."""

import json
from typing import Annotated, Any

import typer

from spaceospf.cli.options import DEFAULT_SOCKET, Json, Socket, duration
from spaceospf.cli.output import describe_answer, note
from spaceospf.cli.progress import Progress
from spaceospf.model.time import format_instant


def query(
    text: Annotated[
        str,
        typer.Argument(
            metavar="QUERY",
            help='The query, such as "mean temperature within 2km of mars:-14.57,175.47 where light < 10".',
        ),
    ],
    socket: Socket = DEFAULT_SOCKET,
    timeout: Annotated[
        str | None, typer.Option(metavar="D", help="Cancel the query after this time, such as 90s or 2h.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Query sensor data by position and condition.

    The query is sent through a running daemon, and each answer is printed when it arrives.
    """
    import asyncio

    from spaceospf.queries import QueryClient

    timeout_s = None if timeout is None else duration("--timeout", timeout)
    readings = 0

    async def ask() -> None:
        nonlocal readings
        async with asyncio.timeout(timeout_s), QueryClient(socket) as client:
            async for answer in client.ask(text):
                readings += answer["count"]
                print(json.dumps(answer) if as_json else _describe(answer), flush=True)

    try:
        with Progress("query", idle_text="waiting for answers; Ctrl-C cancels the query"):
            asyncio.run(ask())
    except (TimeoutError, KeyboardInterrupt):
        note("the query was canceled")
    if not readings:
        raise typer.Exit(1)


def _describe(answer: dict[str, Any]) -> str:
    rows = (
        " ".join(f"{key}={json.dumps(value)}" for key, value in row.items())
        for row in answer.get("readings", ())
    )
    return "\n  ".join([f"{format_instant(answer['time'])}  {describe_answer(answer)}", *rows])
