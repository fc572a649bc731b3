any:
  faiss-tq:
    docker-tag: neurips23-streaming-faiss_tq
    module: neurips23.streaming.faiss_tq.streaming
    constructor: FaissTQ
    base-args: ["@metric"]
    # One set of query-args a group: for a second, the harness would replay the runbook
    # on the index that the first left behind.
    run-groups:
      fast:
        args: '[{"code": "TQ8_spill2"}]'
        query-args: '[{"nprobe": 32}]'
      thorough:
        args: '[{"code": "TQ8_spill2"}]'
        query-args: '[{"nprobe": 128}]'
      aimed:
        args: '[{"code": "TQ8_spill2"}]'
        query-args: '[{"recall_target": 0.99}]'
