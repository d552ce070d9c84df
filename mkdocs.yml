site_name: isacjax
site_description: Beam design for IRS-aided secure sensing and communication, in JAX
theme:
  name: readthedocs
use_directory_urls: false
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - tables
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            merge_init_into_class: true
            members_order: source
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Start:
      - Getting started: index.md
      - Conventions and units: conventions.md
      - Choosing a solver: choosing-a-solver.md
      - Statuses: statuses.md
      - Command line: command-line.md
      - Plots: plots.md
  - Channels:
      - Your own channels: your-own-channels.md
      - Sionna and DeepMIMO: sionna-and-deepmimo.md
      - Channels from geometry: geometry.md
  - Research:
      - The method: method.md
      - Checking surrogates: checking-surrogates.md
      - Gradients and learning: gradients-and-learning.md
      - Sweeps: sweeps.md
      - Reproducing the paper: reproducing-the-paper.md
  - Past the paper:
      - Your own objective: objectives.md
      - Sensing: sensing.md
      - Phase bits: phase-bits.md
      - Target regions: target-regions.md
      - Channel errors: channel-errors.md
  - Reference:
      - Performance: performance.md
      - Architecture: architecture.md
      - API: api.md
