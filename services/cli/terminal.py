"""Results go to stdout. Progress and remarks go to stderr."""

import json
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from datetime import datetime
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fedspn import Job, ModelInfo, Stage, Traffic

_QUIET_SECONDS = 2


def plain(text: object) -> str:
    """Other people's words must not move the cursor, start a line, or reorder what is shown."""
    words = str(text)
    return (
        words
        if words.isprintable()
        else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in words)
    )


def note(text: str) -> None:
    print("\n".join(map(plain, text.split("\n"))), file=sys.stderr, flush=True)


def print_json(document: object) -> None:
    def simpler(value: Any) -> object:
        return value.isoformat() if isinstance(value, datetime) else asdict(value)

    print(json.dumps(document, indent=2, default=simpler))


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]], indent: str = "") -> None:
    """Never wrapped or cut, so that it can be searched and copied."""
    lines = [list(map(plain, row)) for row in rows]
    if header:
        lines.insert(0, list(map(plain, header)))
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print(indent + "  ".join(map(str.ljust, line, widths)).rstrip())


def size_text(count: float) -> str:
    return f"{count / 1e6:.1f} MB" if count >= 1e6 else f"{count / 1e3:.1f} KB"


def traffic_text(traffic: "Traffic") -> str:
    return f"{traffic.rounds} rounds, {size_text(traffic.bytes_per_party)} from the busiest party"


def validation_text(validation: dict[str, Any]) -> str:
    if validation["rows"] is None:
        return "too few rows with a known outcome to tell"
    auc = (
        "too few cases for an AUC" if validation["auc"] is None else f"AUC {validation['auc']:.2f}"
    )
    figures = f"{auc}, Brier score {validation['brier']:.3f}"
    return f"{figures}, for {validation['event_text']}, on about {validation['rows']:,} rows"


def event_note(model: "ModelInfo") -> str:
    from fedspn.base.model_times import time_label

    hint = "" if "event" in model.options else " (--event chooses a value)"
    until = (
        f", by any time up to {time_label(model.times, model.times.horizon)}" if model.times else ""
    )
    return f"risks are of {model.event_text}{hint}{until}"


def warn_of_noise(model: "ModelInfo") -> None:
    if model.privacy and model.privacy["note"]:
        note(f"warning: {model.privacy['note']}")


def job_subject(job: "Job") -> str:
    if job.steps:
        return job.terms["Study"]
    if job.kind == "refreshes":
        return f"{job.model} (versions {job.terms['Versions']})"
    if job.model:
        return f"{job.model}@{job.version}"
    return "the table" if job.kind == "tabulate" else "the sites' data"


def cost(seconds: float, traffic: "Traffic") -> dict[str, float]:
    return {"seconds": seconds, **asdict(traffic)}


@contextmanager
def row_progress() -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal, and a line now and then elsewhere. A short query shows nothing."""
    shown, bar = time.monotonic(), None

    def update(done: int, total: int) -> None:
        nonlocal shown, bar
        if sys.stderr.isatty() and (bar or done < total):
            if bar is None:
                from rich.console import Console
                from rich.progress import Progress

                bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
                bar.add_task("Querying")
                bar.start()
            bar.update(bar.task_ids[0], completed=done, total=total)
        elif time.monotonic() - shown > _QUIET_SECONDS:
            shown = time.monotonic()
            note(f"queried {done:,} of {total:,} private rows")

    try:
        yield update
    finally:
        if bar:
            bar.stop()


def some(names: Iterable[str]) -> str:
    names = list(names)
    if len(names) > 8:
        return f"{', '.join(names[:8])} and {len(names) - 8} more"
    return ", ".join(names)


def _stage_text(stage: "Stage") -> str:
    step = f" ({stage.parts_done} of {stage.parts} steps)" if stage.parts > 1 else ""
    return f"{stage.name}{step} at {some(stage.waiting_for)}"


class InterruptedWhileFollowing(KeyboardInterrupt):
    """Ctrl-C came after the coordinator had confirmed a job."""


@contextmanager
def job_progress() -> Iterator[Callable[["Job"], None]]:
    """A line for each finished stage and each hold-up, and a spinner on a terminal."""
    from rich.console import Console
    from rich.text import Text

    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    said: set[object] = set()
    current = ""

    def once(key: object, text: str) -> None:
        if (current, key) not in said:
            said.add((current, key))
            console.print(plain(text))

    def update(job: "Job") -> None:
        nonlocal current
        current = job.id
        once(job.id, f"job {job.id[:8]}: {job.kind} {job_subject(job)}")
        for stage in job.stages:
            if stage.state == "succeeded" and stage.name != "steps":
                traffic = f", {traffic_text(stage.traffic)}" if stage.traffic.rounds else ""
                once(stage.name, f"  {stage.name:<8} done in {stage.seconds:.2f} s{traffic}")
            elif stage.parts_done and not job.steps and not console.is_terminal:
                fifth = 5 * stage.parts_done // stage.parts
                once(
                    (stage.name, fifth),
                    f"  {stage.name:<8} step {stage.parts_done} of {stage.parts}",
                )
            for site, reason in stage.waiting_for.items():
                if reason:
                    once((site, reason), f"  {stage.name:<8} waiting for {site}: {reason}")
        running = (s for s in job.stages if s.state == "running")
        status.update(Text("; ".join(map(_stage_text, running))))

    try:
        with console.status("submitting") as status:
            yield update
    except KeyboardInterrupt:
        if current:
            raise InterruptedWhileFollowing from None
        raise
