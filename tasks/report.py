"""A run's report. Each part is an artifact in the Prefect UI and a file in the store."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from prefect.logging import get_run_logger

from .artifacts import bullets, show_image, show_markdown, text
from .job import Job


def report_markdown(job: Job, topic: str, headline: str, *sections: str) -> None:
    """The headline is plain text, and the sections are Markdown."""
    markdown = "\n\n".join([f"**{text(headline)}**", *filter(None, sections)]) + "\n"
    job.store.write(f"{job.report_folder}/{topic}.md", markdown.encode())
    show_markdown(job.study.name, topic, markdown, headline)


def report_image(job: Job, topic: str, caption: str, png: bytes) -> None:
    job.store.write(f"{job.report_folder}/{topic}.png", png)
    show_image(job.study.name, topic, png, caption)


def warnings_section(warnings: Sequence[str]) -> str:
    """Also puts each warning in the run's log."""
    for warning in warnings:
        get_run_logger().warning("%s", warning)
    return f"### Warnings\n\n{bullets(warnings)}" if warnings else ""


def report_outcome(job: Job, line: str, *sections: str) -> None:
    """What was published, or why not. It is for the UI alone: the store may be the trouble."""
    get_run_logger().info("%s", line)
    show_markdown(job.study.name, "outcome", "\n\n".join([f"**{text(line)}**", *sections]), line)


@contextmanager
def explaining_failure(job: Job) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        first, *rest = str(error).splitlines() or [type(error).__name__]
        report_outcome(job, f"No new model for {job.day}. {first}", bullets(rest[:20]))
        raise
