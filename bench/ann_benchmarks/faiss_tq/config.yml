float:
  any:
    - name: faiss-tq
      module: ann_benchmarks.algorithms.faiss_tq
      constructor: FaissTQ
      docker_tag: ann-benchmarks-faiss_tq
      disabled: false
      base_args: ["@metric"]
      # args: the code, and the lists for each square root of the set's size.
      # query_args: nprobe, cascade_margin, and k_factor where the code re-ranks.
      run_groups:
        codes_only:
          args: [[TQ4s, TQ8], [1, 2, 4]]
          query_args: [[1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256], [1.5, 2.25]]
        spilled:
          args: [[TQ8_spill2, TQ8_spill3], [2, 4]]
          query_args: [[1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256], [1.5, 2.25]]
        reranked:
          args: [["TQ4,RFlat"], [1, 4]]
          query_args: [[4, 8, 16, 32, 64, 128, 256, 512], [2.25], [2, 4]]
    - name: faiss-tq-auto
      module: ann_benchmarks.algorithms.faiss_tq
      constructor: FaissTQAuto
      docker_tag: ann-benchmarks-faiss_tq
      disabled: false
      base_args: ["@metric"]
      # The vectors are added in calls of 1,000. args: the code. query_args: recall_target.
      run_groups:
        auto:
          args: [[TQ8]]
          query_args: [[0.5, 0.7, 0.8, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99, 0.993, 0.995, 0.997]]
