# Zensical's settings
site_name: jaxais
site_description: Adaptive importance sampling in JAX
docs_dir: build/manual # which tools/manual.py writes
site_dir: build/site

theme:
  font: false # the theme's own fonts would be fetched from the network
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [site.css]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc:
      permalink: true
      toc_depth: 2
      # These anchors are the ones that GitHub makes, so that a link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search:
      separator: '[\s\-.,()]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [tools/docstrings.py]
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_bases: false
            show_labels: false
            show_attribute_values: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - choosing.md
      - guides/comparing_models.md
      - guides/hierarchical_model.md
      - guides/stan_and_bambi.md
      - guides/many_fits.md
      - guides/expensive_likelihood.md
      - guides/rare_events.md
      - guides/from_emcee_or_dynesty.md
      - guides/state_space_model.md
      - guides/mse_study.md
      - guides/new_sampler.md
      - guides/fitted_proposals.md
      - Notebooks:
          - notebooks/first_steps.md
          - notebooks/comparing_models.md
          - notebooks/sweeping_a_scale.md
          - notebooks/a_new_sampler.md
          - notebooks/gradients_of_the_evidence.md
          - notebooks/a_particle_filter.md
          - notebooks/a_variational_autoencoder.md
  - Concepts: concepts.md
  - Reference:
      - sample: sample.md
      - When sample goes on: annealing.md
      - modes.md
      - large.md
      - models.md
      - results.md
      - diagnostics.md
      - gradients.md
      - plots.md
      - long_runs.md
      - interop.md
      - command.md
      - samplers.md
      - static.md
      - mcmc.md
      - particles.md
      - learning.md
      - accelerators.md
      - methods.md
      - file_format.md
      - API:
          - Overview: api/README.md
          - jaxais: api/jaxais.md
          - jaxais.adapt: api/adapt.md
          - jaxais.fit: api/fit.md
          - jaxais.hybrid: api/hybrid.md
          - jaxais.interop: api/interop.md
          - jaxais.mcmc: api/mcmc.md
          - jaxais.plot: api/plot.md
          - jaxais.problems: api/problems.md
          - jaxais.sequential: api/sequential.md
          - jaxais.static: api/static.md
          - jaxais.variational: api/variational.md
          - jaxais.weights: api/weights.md
  - Measurements:
      - How well sample does: comparison.md
      - posteriordb.md
      - performance.md
      - reproduction.md
  - Contributing: architecture.md
  - Bibliography: bibliography.md
