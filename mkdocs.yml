# The site's settings, for Zensical. Build it with `make docs`: docs/reference.py first adds the
# home page (index.md, from README.md) and the pages under api/.
site_name: torchicc
site_description: Differentiable integrated communication and computing in PyTorch
use_directory_urls: false
extra_css: [site.css]

theme:
  font: false
  icon:
    logo: lucide/radio-tower
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight
    - toc.follow

validation:
  invalid_links: true
  invalid_link_anchors: true

markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.superfences
  - mathml

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            extensions: [docstrings]
            filters: ["!^_"]
            line_length: 80
            merge_init_into_class: true
            members_order: source
            separate_signature: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true

nav:
  - Home: index.md
  - Tutorials:
      - First steps: tutorial.md
      - Your own data: own-data.md
      - Your own parts: own-detector.md
      - Examples: examples.md
  - How-to guides:
      - Training: training.md
      - Targets: targets.md
      - Your own channels: own-channel.md
      - Learn your site: site.md
      - Real radios: radios.md
      - Sweeps and several machines: sweeps.md
      - Comparing runs, and figures: figures.md
      - Rare errors: sampling.md
      - Checkpoints: checkpoints.md
  - Reference:
      - What learning gains: learning.md
      - Schemes:
          - Computing on Dirty Paper: icc.md
          - Functions: computing.md
          - Function codes: function-codes.md
          - Sums in several slots: modulo.md
          - Precoding: precoding.md
          - Detectors: detectors.md
          - Unknown channels: pilots.md
          - Coded data: coded.md
          - Digital AirComp: digital-aircomp.md
          - LDPC codes: ldpc.md
          - Multicast: multicast.md
          - Compute-and-forward: compute-forward.md
      - Building blocks:
          - Channel models: channels.md
          - Lattices: lattices.md
          - Algebra: algebra.md
      - The library:
          - Conventions: conventions.md
          - Configuration: configuration.md
          - Result files: files.md
          - Limits: limits.md
          - Performance: performance.md
          - Architecture: architecture.md
          - Glossary: glossary.md
