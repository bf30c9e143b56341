site_name: Epitune
strict: true
use_directory_urls: false  # so that the site opens from disk

theme:
  name: readthedocs
  highlightjs: false  # it would load from another host
extra_css: [site.css]

nav:
  - index.md
  - Tutorial: tutorial.md
  - recipes.md
  - Models:
      - existing-models.md
      - simulators.md
      - estimators.md
      - external.md
  - Steps:
      - calibration.md
      - several-targets.md
      - observed-data.md
      - data-files.md
      - posteriors.md
      - scenarios.md
      - sensitivity.md
      - report.md
  - Running:
      - results.md
      - clusters.md
      - command-line.md
  - Built-in models:
      - studies.md
      - models/remote-community.md
      - models/bidirectional-tracing.md
      - models/traffic-lights.md
      - models/alert-levels.md
      - models/victoria-lockdown.md
  - Reference:
      - api.md
      - performance.md
      - limits.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            separate_signature: true
            show_signature_annotations: true
            docstring_section_style: list
            line_length: 80
