"""Versions whose files are a few bytes, for tests of the registry alone."""

from datetime import date

STUDY = "north grid/α"
DAY = date(2020, 7, 6)
FILES = {"east.safetensors": b"east", "west.safetensors": b"west", "monitor.safetensors": b"m"}


def fields(day=DAY, study=STUDY):
    scores = {"log_likelihood": 8.5, "reliability_pct": [0.4]}
    return {
        "study": study,
        "timezone": "UTC",
        "operating_day": day,
        "seed": 0,
        "samples": 960,
        "gammas": {"east": 0.7, "west": 0.6},
        "submodels": {
            flowgate: {
                "flowgates": [flowgate],
                "description": {},
                "scores": scores,
                "weights": f"{flowgate}.safetensors",
            }
            for flowgate in ("east", "west")
        },
    }


def promoted(registry, day=DAY, study=STUDY):
    version = registry.publish(fields(day, study), FILES).version
    registry.promote(study, version, "passed the promotion checks")
    return version
