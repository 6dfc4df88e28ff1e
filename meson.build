project(
  'aftsmooth', 'c', 'cython',
  version: '0.2.0',
  meson_version: '>=1.2',
  default_options: ['buildtype=release', 'c_std=c11'],
)

py = import('python').find_installation(pure: false)

kernels = [
  'axes', 'bin_layout', 'cells', 'concordance', 'curve_means', 'curve_table', 'dense', 'freedom',
  'grid', 'groups', 'history', 'huberized', 'influence', 'lasso', 'lattice', 'moments', 'newton',
  'order', 'overlaps', 'pairs', 'quasi_newton', 'rank_sums', 'runtime', 'score', 'scratch', 'small',
  'smoothed_score', 'sort', 'spline_hazard', 'sweep', 'tracker', 'trial', 'weibull',
]
subdir('python/aftsmooth/_core')
subdir('src/aftcore')

# A checkout may hold these, and a wheel must not.
caches = run_command(
  py, '-c', 'import glob; print(*glob.glob("**/__pycache__", root_dir="python/aftsmooth", recursive=True))',
  check: true,
).stdout().split()
install_subdir(
  'python/aftsmooth',
  install_dir: py.get_install_dir(),
  exclude_directories: caches,
  exclude_files: '_core/meson.build',
)
