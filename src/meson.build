# Lowest layer first; docs/design.md has the table.
vershm_sources = files(
  'error.c', 'os.c', 'process.c', 'descriptor.c', 'procfs.c', 'draft.c',
  'file.c', 'label.c', 'mapping.c', 'presence.c', 'usage.c', 'store.c', 'actor.c',
  'client.c', 'guard.c', 'roster.c', 'mutex.c', 'contention.c', 'pageset.c', 'page.c', 'heap.c',
  'key.c', 'value.c', 'index.c', 'rebuild.c',
  'claim.c', 'log.c', 'read.c', 'write.c',
  'reach.c', 'audit.c', 'recovery.c', 'reclaim.c',
  'line.c', 'deadlock.c', 'queue.c', 'lock.c', 'workset.c', 'txn.c', 'commit.c',
  'registry.c', 'session.c', 'handle.c', 'argument.c', 'archive.c', 'verify.c',
  'api_open.c', 'api_record.c', 'api_txn.c', 'api_lock.c', 'api_transact.c', 'api_scan.c',
  'backup.c', 'restore.c', 'check.c', 'inspect.c',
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
  include_directories: public_include,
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
