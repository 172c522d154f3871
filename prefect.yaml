# The deployments, for `prefect deploy --all`. See docs/nightly.md.
# For a grid of your own, change `study` and `timezone`, each of which stands here once.
name: gridmargin

pull: []  # the flows come from the package that is installed beside the worker

definitions:
  study: &study new-england-39
  timezone: &timezone America/New_York  # the study's own
  work_pool: &work_pool
    name: gridmargin
    job_variables:
      working_dir: "."  # where the worker was started; by default, a folder that is then deleted

# Clocks change around midnight and in the small hours, so none of these times is ever skipped.
deployments:
  - name: retrain
    entrypoint: gridmargin.flows.retrain:retrain
    schedules:
      - cron: "0 19 * * *"
        timezone: *timezone
    parameters:
      study: *study
      deadline: "21:00"
    concurrency_limit: 1
    work_pool: *work_pool

  - name: check-model
    entrypoint: gridmargin.flows.check_model:check_model
    schedules:
      - cron: "45 21 * * *"
        timezone: *timezone
    parameters:
      study: *study
    concurrency_limit: 1
    work_pool: *work_pool

  - name: backtest
    entrypoint: gridmargin.flows.backtest:backtest
    schedules:
      - cron: "0 6 * * *"
        timezone: *timezone
    parameters:
      study: *study
    concurrency_limit: 1
    work_pool: *work_pool

  - name: prune
    entrypoint: gridmargin.flows.prune:prune
    schedules:
      - cron: "0 12 * * *"
        timezone: *timezone
    parameters:
      study: *study
    concurrency_limit: 1
    work_pool: *work_pool
