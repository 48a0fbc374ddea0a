site_name: hiergames
site_description: Equilibria of hierarchical games under uncertainty
site_dir: build-docs
strict: true
use_directory_urls: false
hooks: [tools/docs_hooks.py]

theme:
  name: readthedocs

nav:
  - Start:
      - index.md
      - tutorial.md
      - labels.md
      - results.md
      - studies.md
  - Modelling:
      - modelling.md
      - recipes.md
      - bilevel.md
      - networks.md
      - simulators.md
      - troubleshooting.md
      - verification.md
  - Running:
      - files.md
      - clusters.md
      - private.md
      - embedding.md
  - How it works:
      - methods.md
      - jumps.md
      - lanes.md
      - arspbr.md
      - paper.md
      - performance.md
  - Reference:
      - Summary: reference.md
      - api.md
  - Contributing:
      - building.md
      - architecture.md

validation:
  links:
    anchors: warn
    absolute_links: warn
    unrecognized_links: warn

markdown_extensions:
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          # The source is read, not imported, so the site needs no compiler.
          paths: [src]
          options:
            allow_inspection: false
            docstring_style: numpy
            docstring_options: { warnings: false }
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_bases: false
            show_source: false
