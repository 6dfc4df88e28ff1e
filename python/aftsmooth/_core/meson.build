# Cython finds a module's declarations by its full name, so they are copied to this folder's
# place in the build tree.
fs = import('fs')
declarations_root = meson.project_build_root() / 'python'
declarations = []
foreach name : kernels + ['loops', 'views']
  path = meson.project_source_root() / 'src' / 'aftcore' / name + '.pxd'
  if fs.exists(path)
    declarations += fs.copyfile(path)
  endif
endforeach
