site_name: gaussjax
site_description: Exact, differentiable Gaussian processes in pure JAX
strict: true
use_directory_urls: false
exclude_docs: tools/
hooks: [docs/tools/hooks.py]
extra_css: [style.css]
watch: [gaussjax, notebooks]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # Nothing is fetched from elsewhere.
  icon:
    logo: material/chart-bell-curve
  features: [content.code.copy, navigation.footer, navigation.tabs, search.highlight]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search: { separator: '[\s\-,:;()\[\]"/]+|\.(?!\d)' }
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/tools/docstrings.py]
            docstring_options: { warnings: false, returns_multiple_items: false }
            docstring_section_style: list
            filters: ["!^_"]
            members_order: __all__
            merge_init_into_class: true
            line_length: 88
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_toc_entry: false
            show_source: false

nav:
  - Start:
      - Install, and a first fit: index.md
      - choosing.md
  - Tutorials:
      - Long memory: tutorials/1_long_memory.md
      - Trend and season: tutorials/2_trend_and_season.md
      - Particle tracks: tutorials/3_particle_tracks.md
      - Kriging: tutorials/4_kriging.md
      - A field on a mesh: tutorials/5_spde_mesh.md
      - Heavy tails: tutorials/6_heavy_tails.md
      - Counts in NumPyro: tutorials/7_counts_in_numpyro.md
      - Your own kernel: tutorials/8_own_kernel.md
      - A series of fields: tutorials/9_spectral_density.md
  - Guides:
      - Models:
          - models.md
          - kernels.md
          - scattered.md
          - latent.md
          - non-gaussian.md
          - spectral.md
      - Fitting:
          - data.md
          - inference.md
          - numpyro.md
          - validation.md
          - many.md
          - first-call.md
      - Tools:
          - plots.md
          - saving.md
          - cli.md
          - extending.md
          - distributions.md
          - linalg.md
  - Help:
      - troubleshooting.md
      - counterparts.md
      - benchmarks.md
      - bibliography.md
  - Reference:
      - Overview: api/index.md
      - api/gaussjax.md
      - api/kernels.md
      - api/latent.md
      - api/spectral.md
      - api/distributions.md
      - api/plot.md
      - api/validation.md
      - api/optim.md
      - api/linalg.md
  - Contributing:
      - contributing.md
      - architecture.md
      - methods.md
      - stochastic-score.md
