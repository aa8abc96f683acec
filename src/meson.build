# A folder for each layer, lowest first. An include may not point to a later one: tools/layers reads
# the order from here.
vershm_sources = files(
  'system/error.c', 'system/buffer.c', 'system/decimal.c', 'system/os.c', 'system/process.c',
  'system/descriptor.c', 'system/procfs.c', 'system/draft.c',
  'file/file.c', 'file/header.c', 'file/mapping.c', 'file/presence.c', 'file/usage.c',
  'file/sparse.c', 'file/store.c', 'file/replace.c', 'file/actor.c',
  'clients/client.c', 'clients/guard.c', 'clients/roster.c', 'clients/mutex.c',
  'clients/contention.c', 'clients/lookout.c',
  'heap/pageset.c', 'heap/due.c', 'heap/heat.c', 'heap/page.c', 'heap/hole.c', 'heap/heap.c',
  'tree/keys.c', 'tree/span.c', 'tree/node.c', 'tree/leaf.c', 'tree/plan.c', 'tree/graft.c',
  'tree/cursor.c',
  'index/key.c', 'index/value.c', 'index/index.c', 'index/order.c', 'index/segment.c',
  'index/rebuild.c',
  'records/claim.c', 'records/claim_list.c', 'records/read.c', 'records/write.c', 'records/walk.c',
  'recovery/reach.c', 'recovery/audit.c', 'recovery/recovery.c', 'recovery/pack.c',
  'recovery/victim.c', 'recovery/evict.c', 'recovery/prospect.c', 'recovery/reclaim.c',
  'locks/line.c', 'locks/deadlock.c', 'locks/pause.c', 'locks/queue.c', 'locks/lock.c',
  'txn/workset.c', 'txn/txn.c', 'txn/validate.c', 'txn/commit.c',
  'session/registry.c', 'session/keeper.c', 'session/session.c', 'session/context.c',
  'session/handle.c',
  'maintenance/archive.c', 'maintenance/backup.c', 'maintenance/verify.c',
  'maintenance/building.c', 'maintenance/restore.c', 'maintenance/recopy.c', 'maintenance/check.c',
  'maintenance/check_tree.c', 'maintenance/census.c',
  'api/argument.c', 'api/text.c', 'api/open.c', 'api/read.c', 'api/wait.c', 'api/write.c',
  'api/scan.c', 'api/txn.c', 'api/txn_scan.c', 'api/add.c', 'api/lock.c', 'api/next.c',
  'api/transact.c', 'api/maintenance.c', 'api/inspect.c', 'api/context.c',
)
private_include = include_directories('.')

xxhash_dep = dependency('libxxhash').partial_dependency(compile_args: true, includes: true)
vershm_deps = [dependency('liburcu-bp'), threads_dep]
# With -fexceptions, pthread_cleanup_push() costs nothing until a thread is cancelled.
vershm_args = ['-DVERSHM_RELEASE="@0@"'.format(meson.project_version()), '-fexceptions']
# liburcu and our own thread-exit handlers cannot be unloaded.
keep_loaded = '-Wl,-z,nodelete'

vershm_libraries = both_libraries('vershm', vershm_sources,
  c_args: vershm_args + ['-DVERSHM_ONE_UNIT', '-fno-semantic-interposition', '-fno-plt'] +
    cc.get_supported_arguments('-mprfchw'),
  override_options: ['unity=on', 'unity_size=100'],
  include_directories: [public_include, private_include],
  dependencies: vershm_deps + xxhash_dep,
  gnu_symbol_visibility: 'hidden',
  link_args: [keep_loaded, '-Wl,--version-script=' + meson.current_source_dir() / 'vershm.map'],
  link_depends: 'vershm.map',
  version: meson.project_version(),
  install: true,
)
vershm_shared = vershm_libraries.get_shared_lib()
install_headers('../include/vershm.h')

import('pkgconfig').generate(
  name: 'vershm',
  description: 'A lock-free shared-memory record store',
  libraries: ['-L${libdir}', '-lvershm'],
  libraries_private: [keep_loaded, threads_dep],
  requires_private: 'liburcu-bp',
)

if get_option('default_library') == 'static'
  vershm_dep = declare_dependency(
    include_directories: public_include,
    link_with: vershm_libraries.get_static_lib(),
    dependencies: vershm_deps,
  )
else
  vershm_dep = declare_dependency(
    include_directories: public_include,
    link_with: vershm_shared,
    dependencies: threads_dep,
  )
endif
meson.override_dependency('vershm', vershm_dep)
