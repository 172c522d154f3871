"""A run's report. Each part is an artifact in the Prefect UI and a file in the store."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ...common.markdown import bullets, text
from .artifacts import show_image, show_markdown
from .context import run_logger
from .run import Run


def report_markdown(run: Run, topic: str, headline: str, *sections: str) -> None:
    """The headline is plain text, and the sections are Markdown."""
    markdown = "\n\n".join([f"**{text(headline)}**", *filter(None, sections)]) + "\n"
    run.store.write(f"{run.report_folder}/{topic}.md", markdown.encode())
    show_markdown(run.study, topic, markdown, headline)


def report_image(run: Run, topic: str, caption: str, png: bytes) -> None:
    run.store.write(f"{run.report_folder}/{topic}.png", png)
    show_image(run.study, topic, png, caption)


def warnings_section(warnings: Sequence[str]) -> str:
    """Also puts each warning in the run's log."""
    for warning in warnings:
        run_logger().warning("%s", warning)
    return f"### Warnings\n\n{bullets(warnings)}" if warnings else ""


def report_outcome(run: Run, line: str, *sections: str) -> None:
    """What was published, or why not. It is for the UI alone: the store may be the trouble."""
    run_logger().info("%s", line)
    show_markdown(run.study, "outcome", "\n\n".join([f"**{text(line)}**", *sections]), line)


@contextmanager
def explaining_failure(run: Run) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        first, *rest = str(error).splitlines() or [type(error).__name__]
        report_outcome(run, f"No new model for {run.day}. {first}", bullets(rest[:20]))
        raise
