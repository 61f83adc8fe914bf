# `make docs` builds the site into site/. It fetches nothing, and the pages open from the disk without a server.
site_name: torchffbs
site_description: Fill the gaps in satellite images and station records, with uncertainty and joint draws
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/site_hooks.py]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.indexes]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            # "Returns:" describes one value, in a plain sentence.
            docstring_options: {returns_multiple_items: false, returns_named_value: false}

nav:
  - Home: index.md
  - quick-start.md
  - Tutorials:
      - Satellite images: tutorials/satellite.md
      - Stations and new places: tutorials/stations.md
      - From stations to a map: tutorials/map.md
      - Skewed data and counts: tutorials/skewed-and-counts.md
      - A sparse variable and its companion: tutorials/companion.md
      - The uncertainty of an area mean: tutorials/area-mean.md
      - A record in tiles: tutorials/tiles.md
      - Keeping a fitted model: tutorials/fitted-model.md
      - Your own model: tutorials/own-model.md
      - Learning a parameter: tutorials/parameters.md
      - Sweeping settings: tutorials/sweeps.md
  - Filling gaps:
      - gap-filler.md
      - series.md
      - several-variables.md
      - files.md
      - command.md
      - large-records.md
      - accuracy.md
  - Your own models:
      - library.md
      - kernels.md
      - wider-models.md
      - non-gaussian.md
      - non-linear.md
      - learning.md
      - pytorch.md
  - Background:
      - mean.md
      - gap-filler-method.md
      - performance.md
      - paper.md
      - internals.md
  - Reference:
      - reference/index.md
      - reference/fill.md
      - reference/models.md
      - reference/inference.md
      - reference/results.md
      - reference/hierarchies.md
      - reference/learning.md
      - reference/likelihoods.md
      - reference/scores.md
      - reference/dense.md
      - reference/errors.md
      - reference/experiments.md
  - glossary.md
