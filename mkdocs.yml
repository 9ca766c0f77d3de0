site_name: jaxcausal
site_dir: build/site
use_directory_urls: false
strict: true
validation:
  anchors: warn
  omitted_files: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., kernels]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            show_docstring_examples: true
            members_order: source
            docstring_section_style: list
            preload_modules: [jaxcausal_kernels]
            docstring_options: {warnings: false}
            extensions: [.ci/docstrings.py]
nav:
  - index.md
  - Tutorials: [tutorials/first-report.md, tutorials/geo-test.md, tutorials/event-study.md, tutorials/simulation.md, tutorials/own-model.md, coming-from.md]
  - In JAX: [structural.md, engine.md, bayesian.md, embedding.md, sweeps.md, tuning.md, accelerators.md, extending.md]
  - Tables: [input.md, audit.md, studies.md, designs.md, many.md, checks.md, design.md, cli.md, cache.md]
  - Methods:
      - choosing.md
      - calibration.md
      - methods/structural.md
      - methods/impact.md
      - methods/arima.md
      - methods/synth.md
      - methods/transfer.md
      - methods/spatial.md
      - methods/panels.md
      - methods/sdid.md
      - methods/augmented.md
      - methods/completion.md
      - methods/did.md
  - Validation:
      - validation/benchmarks.md
      - validation/calibration.md
      - validation/designs.md
      - validation/tools.md
      - validation/devices.md
      - validation/structural.md
      - validation/impact.md
      - validation/arima.md
      - validation/synth.md
      - validation/transfer.md
      - validation/spatial.md
      - validation/panels.md
  - Reference: [api.md, reference.md, formats.md, architecture.md]
