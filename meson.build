project(
  'aftsmooth', 'c', 'cython',
  version: '0.2.0',
  meson_version: '>=1.2',
  default_options: ['buildtype=release', 'c_std=c11'],
)

py = import('python').find_installation(pure: false)

kernels = [
  'band', 'cells', 'concordance', 'dense', 'event_band', 'gehan', 'grid', 'groups', 'influence',
  'intervals', 'lasso', 'moments', 'newton', 'order', 'pairs', 'paths', 'plan', 'quasi_newton',
  'rounded', 'runtime', 'score', 'scratch', 'small', 'sort', 'sweep', 'tracker', 'walk',
]
subdir('python/aftsmooth/_core')
subdir('src/aftcore')

caches = ['__pycache__']
foreach package : [
  '_checks', '_core', '_equations', '_estimators', '_fits', '_formula', '_input', '_penalized',
  '_prediction', '_results', '_scores', '_solvers', '_stored', '_study', '_variance', 'datasets',
  'plots',
]
  caches += package / '__pycache__'
endforeach
install_subdir(
  'python/aftsmooth',
  install_dir: py.get_install_dir(),
  exclude_directories: caches,
  exclude_files: '_core/meson.build',
)
