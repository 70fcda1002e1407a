site_name: panelzoo
site_description: Bayesian models of marketing panel data
use_directory_urls: false  # so that the site also opens from a folder
strict: true
theme:
  name: readthedocs
  highlightjs: false
extra_css: [site.css]
hooks: [scripts/typeset.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            docstring_options: {warn_missing_types: false}
nav:
  - index.md
  - Learn:
      - tutorial.md
      - choosing.md
      - switching.md
  - How to:
      - Prepare data: data.md
      - State a utility: utility.md
      - Fit a model: fitting.md
      - Understand defaults and warnings: defaults.md
      - Read a report: report.md
      - Compare, predict and try scenarios: results.md
      - Set prices: prices.md
      - Edit a model: editing.md
      - Run a study: studies.md
      - Work in Python: python.md
  - Models:
      - logit: models/logit.md
      - hierarchical-logit: models/hierarchical-logit.md
      - probit: models/probit.md
      - probit-cross: models/probit-cross.md
      - responsiveness: models/responsiveness.md
      - intra-household: models/intra-household.md
      - shopper: models/shopper.md
      - attraction: models/attraction.md
      - attraction-ecm: models/attraction-ecm.md
      - brand-entry: models/brand-entry.md
      - Both timing models: models/timing.md
      - duration: models/duration.md
      - purchase-timing: models/purchase-timing.md
      - learning: models/learning.md
      - observation-heterogeneity: models/observation-heterogeneity.md
  - Reference:
      - reference.md
      - benchmarks.md
      - replications.md
      - bias.md
      - architecture.md
