float:
  any: &algorithms
    - name: annservice
      module: ann_benchmarks.algorithms.annservice
      constructor: AnnService
      docker_tag: ann-benchmarks-annservice
      disabled: false
      base_args: ["@metric", "@count"]
      run_groups:
        proven:
          args: [[{guarantee: proven}]]
          query_args:
            - [{eps: 0.0}, {eps: 0.05}, {eps: 0.1}, {eps: 0.2}, {eps: 0.5}]
        calibrated:
          args: [[{guarantee: calibrated, delta: 0.5}]]
          query_args:
            - [{recall: 0.8}, {recall: 0.9}, {recall: 0.95}, {recall: 0.98}, {recall: 0.99}, {recall: 0.999}]
bit:
  hamming: *algorithms
