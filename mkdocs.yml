site_name: torch_cutoff
site_dir: output/site
theme:
  font: false
  features: [content.code.copy]
use_directory_urls: false
validation:
  anchors: warn
markdown_extensions: [tables, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            filters: ["!^_"]
            heading_level: 3
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
nav:
  - Get started: [index.md, installing.md, tutorial.md, terms.md, gallery.md]
  - Train: [layer.md, training.md, refit.md]
  - Choose a rule: [targets.md, subgroups.md, labelling.md, certificates.md, guarantees.md, evaluation.md]
  - Serve: [deployment.md, monitoring.md, unknown.md]
  - Other libraries: [huggingface.md, language-models.md, stacks.md]
  - Measurements: [benchmarks.md, speed.md, paper.md]
  - Reference: [api.md, inputs.md, limits.md, formulas.md, proofs.md, formats.md]
  - development.md
