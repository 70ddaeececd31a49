site_name: jaxpf
strict: true
use_directory_urls: false # so that the built pages can be read straight from a disk; search needs a server
hooks: [docs/hooks/readme.py, docs/hooks/notebooks.py, docs/hooks/reference.py, docs/hooks/mathml.py]
exclude_docs: /hooks/
extra_css: [site.css]
theme:
  name: material
  font: false # the reader's own fonts: the site asks nothing of the network
  features: [navigation.tabs, navigation.indexes, navigation.footer, content.code.copy, search.highlight]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - admonition
  - attr_list
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks/docstrings.py]
            show_root_heading: true
            show_source: false
            show_bases: false
            show_if_no_docstring: false
            separate_signature: true
            show_signature_annotations: true
            line_length: 100
            docstring_section_style: list
            heading_level: 2
            members_order: source
            filters: ["!^_"]
            docstring_options:
              warn_unknown_params: false
              warnings: false
              returns_multiple_items: false
              returns_named_value: false
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - Filtering: [models.md, filtering.md, accuracy.md, choosing.md, controllers.md, many-coordinates.md, forecasts.md]
      - Parameters: [fitting.md, posteriors.md, gradients.md]
      - Experiments: [sweeps.md, accelerators.md, your-device.md]
      - Data and results: [tables.md, results.md]
      - Coming from: [from-particles.md, from-pomp.md]
  - Methods: [methods.md, diagnostics.md, auto.md, thresholds.md]
  - Extending: [extending.md, architecture.md, kernels.md, contributing.md]
  - Reference: [cli.md, formats.md]
  - Notebooks: [notebooks/index.md]
  - Benchmarks: [benchmarks.md, speed.md, benchmark-methods.md, benchmark-accuracy.md, benchmark-controllers.md, paper.md]
  - Glossary: glossary.md
