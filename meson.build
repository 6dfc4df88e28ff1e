project(
  'aftsmooth', 'c', 'cython',
  version: '0.1.0',
  meson_version: '>=1.2',
  default_options: ['buildtype=release', 'c_std=c11'],
)

py = import('python').find_installation(pure: false)

subdir('src/aftcore')

install_subdir(
  'python/aftsmooth',
  install_dir: py.get_install_dir(),
  exclude_directories: [
    '__pycache__', '_data/__pycache__', '_input/__pycache__', '_models/__pycache__',
    '_results/__pycache__', '_scores/__pycache__', '_solvers/__pycache__',
    '_variance/__pycache__', 'datasets/__pycache__',
  ],
)
