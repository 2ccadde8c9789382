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
  - Start:
      - installing.md
      - tutorial.md
      - models.md
      - odes.md
      - doses.md
      - time.md
      - navigation.md
      - sbml-and-petab.md
      - conventions.md
      - data-files.md
      - command-line.md
      - coming-from.md
  - States:
      - choosing.md
      - gaussian-filters.md
      - sampling-filters.md
      - smoothing.md
      - forecasts.md
      - streaming.md
      - constraints-and-unknown-inputs.md
  - Parameters:
      - fitting.md
      - populations.md
      - uncertainty.md
      - posteriors.md
      - own-loss.md
      - online-parameters.md
  - Checks:
      - diagnostics.md
      - divergence.md
      - capabilities.md
      - accuracy.md
  - Scale:
      - batch.md
      - speed.md
  - own-estimator.md
  - published-studies.md
  - real-studies.md
  - architecture.md
  - reference.md
