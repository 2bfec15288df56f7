site_name: torch_pgmm
site_description: Gaussian mixtures in PyTorch that find their own number of components
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks: [scripts/docs_hooks.py]
watch: [torch_pgmm, CHANGELOG.md]
extra_css: [site.css]

theme:
  name: material
  font: false  # so that no page needs the network
  features: [navigation.tabs, navigation.footer, content.code.copy, search.highlight]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/docs_hooks.py:PlainDocstrings]
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_", "!_extra_state$"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            line_length: 90
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Guide:
      - guide/tutorial.md
      - Entry points: guide/entry-points.md
      - guide/large-data.md
      - Density head: guide/density-head.md
      - guide/tensorboard.md
      - guide/many-sets.md
      - guide/clustering.md
      - guide/embeddings.md
      - guide/outliers.md
      - guide/densities.md
      - guide/files.md
      - guide/command-line.md
      - guide/scikit-learn.md
  - Reference:
      - Overview: reference/index.md
      - reference/fitting.md
      - reference/model.md
      - reference/engines.md
      - reference/density-head.md
      - reference/many-sets.md
      - reference/training.md
      - reference/estimators.md
      - reference/datasets.md
      - reference/command-line.md
      - reference/file-formats.md
  - Measurements: measurements.md
  - Method:
      - internals/method.md
      - Large data: internals/large-data.md
      - Density head: internals/density-head.md
      - Many sets: internals/many-sets.md
      - internals/clusters.md
      - internals/embeddings.md
      - Outliers: internals/outliers.md
  - Code:
      - internals/architecture.md
      - internals/kernels.md
      - internals/platforms.md
      - internals/formats.md
      - internals/contributing.md
  - Changelog: changelog.md
