# Each model's broken variants, with the outcome that must give each away: see run.sh. Compiling a
# verifier takes longer than rejecting a variant, so only the first of each is in the short suite.
# One that shows only within the wider bounds says so with a third word.
broken_variants = {
  'replace': [
    ['WRAP_IGNORES_GUARDS', 'no_lost_update'],
    ['WRAP_KEEPS_EPOCH', 'no_lost_update'],
    ['WRITER_SKIPS_RECHECK', 'no_lost_update'],
    ['READER_SKIPS_RECHECK', 'no_torn_read'],
    ['CARVER_IGNORES_GUARDS', 'one_owner'],
    ['CARVER_KEEPS_EPOCH', 'no_torn_read'],
  ],
  'commit': [
    ['VALIDATION_PASSES_CLAIMS', 'serializable'],
    ['NO_VALIDATION', 'serializable'],
    ['STATUS_HIDES_READS', 'serializable'],
    ['COMMIT_IGNORES_ABORT', 'serializable'],
    ['STATUS_REUSED_EARLY', 'reads_are_committed'],
    ['NOBODY_ABORTS', 'endless'],
  ],
  'missing': [
    ['TOMBSTONE_READS_AS_FLOOR', 'absence_is_validated'],
    ['DROP_MAY_KEEP_FLOOR', 'absence_is_validated'],
  ],
  'rebuild': [
    ['TARGET_UNGUARDED', 'no_late_copy'],
    ['COPY_BY_STORE', 'no_late_copy'],
    ['NO_SEALING', 'no_lost_write'],
    ['NO_FREEZING', 'no_lost_write'],
    ['SEGMENT_UNGUARDED', 'no_lost_write'],
    ['FLOOR_NOT_COPIED', 'no_version_recurs'],
    ['FROZEN_DROP_IS_DAMAGE', 'index_is_sound'],
    ['GET_SKIPS_ENTRY', 'get_is_right'],
  ],
  'handover': [
    ['MUTEX_RELEASED_EARLY', 'the_living_are_left_alone'],
    ['EVICTION_IGNORES_NUMBER', 'the_living_are_left_alone'],
    ['ADOPTER_SKIPS_EVICTION', 'evicted_before_adopted'],
    ['TENANT_IGNORES_VISITORS', 'visitors_are_safe'],
    ['HOLDER_WAITS_FOR_MUTEX', 'nobody_is_stuck'],
    ['MARKER_READS_OWNER_LATE', 'the_living_are_left_alone'],
    ['EVERY_VISITOR_MARKS', 'the_living_are_left_alone'],
    ['WAITER_IGNORES_MUTEX', 'nobody_is_stuck'],
  ],
  'witness': [
    ['OWNER_NOT_REREAD', 'the_living_are_left_alone'],
    ['WITNESS_ALWAYS_BELIEVED', 'the_living_are_left_alone'],
    ['WITNESS_ANNOUNCED_EARLY', 'the_living_are_left_alone'],
    ['OWNER_WITHOUT_SERIAL', 'the_living_are_left_alone'],
    ['PIDS_CROSS_NAMESPACES', 'the_living_are_left_alone'],
    ['ADOPTED_SLOTS_KEPT', 'the_dead_are_found'],
  ],
  'waking': [
    ['VISITOR_SKIPS_RECHECK', 'nobody_is_stuck'],
    ['WAKER_LEAVES_BIT', 'nobody_is_stuck'],
    ['RELEASE_WAKES_ONE', 'nobody_is_stuck'],
    ['UNDO_WAKES_NOBODY', 'nobody_is_stuck'],
    ['WAKE_NOT_PASSED_ON', 'nobody_is_stuck'],
  ],
  'sharing': [
    ['UPGRADE_IGNORES_SHARERS', 'locks_exclude'],
    ['JOIN_BY_STORE', 'locks_exclude'],
    ['LEAVER_DROPS_OTHERS', 'locks_exclude'],
    ['SETTLER_IGNORES_SHARERS', 'locks_exclude'],
    ['TENURE_WITHOUT_NUMBER', 'only_holders_refuse'],
  ],
  'line': [
    ['SHARERS_PASS_WRITERS', 'order_of_arrival'],
    ['NEWCOMER_READS_FRONT_FIRST', 'order_of_arrival', 'SOAK'],
    ['JOINER_IGNORES_PARKED', 'order_of_arrival', 'SOAK'],
    ['LATEST_MOVED_UP', 'order_of_arrival', 'SOAK'],
    ['LEAVER_WAKES_NOBODY', 'nobody_is_stuck'],
    ['NOBODY_MOVES_UP', 'nobody_is_stuck'],
    ['NOBODY_LAPSES', 'nobody_is_stuck'],
    ['NOBODY_SUMMONS', 'nobody_is_stuck'],
    ['UPGRADE_YIELDS', 'nobody_is_stuck'],
  ],
  'deadlock': [
    ['EVERY_FINDER_FALLS', 'one_victim_a_cycle'],
    ['LAST_ARRIVAL_FALLS_ON_ANY_CYCLE', 'one_victim_a_cycle', 'SOAK'],
    ['LOCKS_NOT_REREAD', 'victims_are_on_cycles'],
    ['TICKETS_NOT_REREAD', 'victims_are_on_cycles', 'SOAK'],
    ['TRIERS_COUNT_AS_WAITING', 'victims_are_on_cycles'],
    ['VICTIM_LOSES_AGE', 'victims_keep_their_age', 'SOAK'],
    ['AGELESS_CYCLES_IGNORED', 'nobody_is_stuck'],
    ['NOBODY_SKIPS', 'nobody_is_stuck'],
    ['OWN_LOCK_CLOSES_NO_CYCLE', 'nobody_is_stuck'],
  ],
  'audit': [
    ['NO_STATE_BETWEEN', 'only_orphans_are_freed'],
    ['NO_GUARDS_BEFORE', 'only_orphans_are_freed'],
    ['NO_GUARDS_AFTER', 'only_orphans_are_freed'],
    ['NO_STATE_AFTER', 'only_orphans_are_freed'],
    ['AUDITOR_UNGUARDED', 'only_orphans_are_freed'],
    ['RECOVERY_SUSPECTS_NOTHING', 'no_block_is_lost'],
  ],
  'backup': [
    ['GUARDS_NOT_KEPT', 'no_key_is_missed'],
    ['WRITERS_KEEP_NOTHING', 'no_key_is_missed'],
    ['NUMBER_READ_FIRST', 'later_writes_are_out'],
    ['COMMIT_IGNORES_CUT', 'later_writes_are_out'],
    ['COMMITS_NOT_ABORTED', 'later_writes_are_out'],
    ['WRITES_UNSTAMPED', 'later_writes_are_out'],
    ['LATE_BLOCK_COPIED', 'later_writes_are_out'],
  ],
}

run_model = find_program('run.sh')
foreach name, variants : broken_variants
  model = files(name + '.pml')
  test(name + ' model', run_model, args: [model, 'sound'], suite: 'models', timeout: 300)
  test(name + ' model ends', run_model, args: [model, 'finite'], suite: 'soak', timeout: 600)
  test(name + ' model at length', run_model, args: [model, 'sound', '-DSOAK'],
    suite: 'soak', timeout: 1800)
  foreach variant : variants
    bounds = variant.contains('SOAK') ? ['-DSOAK'] : []
    test(name + ' model rejects ' + variant[0], run_model,
      args: [model, variant[1], '-D' + variant[0]] + bounds,
      suite: variant == variants[0] ? 'models' : 'soak',
      timeout: 300,
    )
  endforeach
endforeach
