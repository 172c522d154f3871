"""The built-in study's name. Apart from the study reader, so that `--help` stays quick."""

BUILT_IN_STUDY = "new-england-39"
