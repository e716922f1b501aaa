site_name: torchdpp
site_description: Determinantal point processes for PyTorch
site_dir: site
use_directory_urls: false

theme:
  font: false  # so that the site asks no other host for anything
  icon:
    logo: lucide/grip
  features: [content.code.copy, navigation.footer, navigation.tabs, navigation.top, search.highlight, toc.follow]
extra_css: [site.css]

markdown_extensions:
  - tables
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # GitHub's anchors, so that a link to a heading works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            extensions: [griffe_inherited_docstrings]
            docstring_section_style: list
            line_length: 88
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true

validation:
  invalid_links: true
  invalid_link_anchors: true

# build.py makes index.md from the README, and adds the API reference to the end of this list.
nav:
  - Home: index.md
  - Concepts: concepts.md
  - Tutorials:
      - tutorials/point-patterns.md
      - tutorials/minibatches.md
      - tutorials/layer.md
      - tutorials/reranking.md
      - tutorials/baskets.md
  - Guides:
      - Choosing items: [sampling.md, reranking.md, coresets.md, minibatches.md, layers.md]
      - Learning a model: [fitting.md, baskets.md, training.md, posteriors.md]
      - Point patterns:
          [spatial.md, simulation.md, summaries.md, checking.md, spatial-groups.md, large-patterns.md, from-spatstat.md]
      - Running it: [commands.md, files.md, outputs.md, devices.md]
  - Background: [performance.md, results.md, mathematics.md, architecture.md]
