site_name: torchkf
site_description: Batched, differentiable Kalman filters for PyTorch, with tools for radio astronomy and VLBI
site_dir: build/site
exclude_docs: site/
hooks: [docs/site/pages.py]

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.top, content.code.copy]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_unknown_params: false, warn_missing_types: false, returns_multiple_items: false}
            extensions: [docs/site/docstrings.py]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_if_no_docstring: true
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: false

markdown_extensions:
  - tables
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# docs/site/pages.py fills the two empty lists.
nav:
  - Start:
      - index.md
      - guide/tutorial.md
      - guide/choosing.md
      - guide/migrating.md
      - glossary.md
      - changelog.md
  - Filters:
      - guide/filters.md
      - guide/tracking.md
      - guide/speed.md
      - guide/estimation.md
      - guide/training.md
  - Astronomy:
      - guide/calibration.md
      - guide/measurement-equation.md
      - guide/simulation.md
      - guide/imaging.md
      - guide/station-imaging.md
      - guide/vlbi.md
  - Gallery: []
  - Reference:
      - reference/api.md
      - Python: []
      - reference/commands.md
      - reference/flags.md
      - reference/radio-formats.md
      - architecture.md
  - Results:
      - results/performance.md
      - results/numerics.md
      - results/tracking.md
      - results/estimation.md
      - results/learning.md
      - results/calibration.md
      - results/clock-tec.md
      - results/imaging.md
      - results/vlbi.md
      - results/tasse.md
      - results/imaging-papers.md
      - results/karbon.md
      - data.md
