site_name: kalmanjax
site_description: Estimate the states, parameters and noise of a dynamical system, in JAX.
strict: true
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2

markdown_extensions:
  - admonition
  - md_in_html
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              warnings: false
            heading_level: 2
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]

hooks:
  - docs/reference.py
exclude_docs: |
  *.py
  __pycache__/
  studies/*.md

validation:
  anchors: warn

nav:
  - index.md
  - installing.md
  - Worked pages:
      - tutorial.md
      - populations.md
      - sbml-and-petab.md
      - navigation.md
      - forecasts.md
      - batch.md
  - Guides:
      - models.md
      - odes.md
      - data-files.md
      - filters.md
      - smoothing.md
      - fitting.md
      - uncertainty.md
      - online-parameters.md
      - diagnostics.md
      - own-estimator.md
  - Reference:
      - conventions.md
      - command-line.md
      - capabilities.md
      - speed.md
      - accuracy.md
      - published-studies.md
      - real-studies.md
      - architecture.md
      - reference.md
