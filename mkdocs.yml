# `make docs` builds the manual into site/. Any warning fails the build.
site_name: gridmargin
strict: true
use_directory_urls: false  # so that the pages also open from a folder, with no server
hooks: [docs/site_hooks.py]
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# A control room's network often has no internet, so the site loads nothing from outside. Web fonts,
# `repo_url` and Mermaid diagrams would each break that.
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [site.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            # One entry may describe several arguments, as in "opened, closed: ...".
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

markdown_extensions:
  - attr_list
  - mkdocs-click
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # Anchors are spelt as on GitHub, so that one link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

nav:
  - Overview: index.md
  - Guides:
      - guides/demo.md
      - own-grid.md
      - guides/planner.md
      - guides/control-room.md
      - operator-page.md
      - guides/nights.md
      - guides/warnings.md
  - Reference:
      - reference/commands.md
      - reference/study-keys.md
      - reference/python.md
      - study.md
      - networks.md
      - equipment.md
      - tables.md
      - measurements.md
      - online.md
      - advice.md
      - outlook.md
      - service.md
      - nightly.md
      - cluster.md
      - backtest.md
      - formats.md
  - Explanation:
      - concepts.md
      - transfer-capability.md
      - estimation.md
      - scenarios.md
      - method.md
      - recalibration.md
      - comparison.md
      - results.md
      - architecture.md
