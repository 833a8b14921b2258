site_name: linocs-ssm
site_description: Learn interaction networks from noisy time series
strict: true
hooks: [docs/hooks.py]
watch: [README.md, tutorials]
exclude_docs: |
  *.py
  __pycache__/
  /benchmarks/*.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - attr_list
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., adapters]
          options:
            docstring_style: numpy
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 2
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Start here:
      - I want the network: start-network.md
      - I have an ssm or dynamax script: start-script.md
      - I want to forecast: start-forecast.md
      - Glossary: glossary.md
  - Tutorials: []
  - Guides:
      - Choosing a model: choosing.md
      - Networks: networks.md
      - The linear model: linear.md
      - Trends and cycles: trends.md
      - Switching dynamics: switching.md
      - Changing dynamics: varying.md
      - ssm: ssm.md
      - dynamax: dynamax.md
      - Data and files: files.md
      - The command: command.md
      - Speed and scale: speed.md
      - Limits: limits.md
  - Evidence:
      - Benchmarks: benchmarks.md
      - The method: method.md
      - The paper reproduced: paper.md
  - Reference:
      - Public names: reference.md
      - API: []
      - Saved files: format.md
      - Upgrading: upgrading.md
      - Architecture: architecture.md
