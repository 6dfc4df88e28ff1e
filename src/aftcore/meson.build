cc = meson.get_compiler('c')
is_msvc = cc.get_argument_syntax() == 'msvc'
is_x86 = host_machine.cpu_family() == 'x86_64'
openmp = dependency('openmp', language: 'c', required: get_option('openmp'))
common_args = cc.get_supported_arguments('-fno-math-errno')

builds = {'baseline': []}
if is_x86
  builds += {
    'avx2': ['-DAFT_AVX2'] + (is_msvc ? ['/arch:AVX2'] : ['-mavx2', '-mfma']),
    'avx512': ['-DAFT_AVX512'] + (is_msvc ? ['/arch:AVX512'] : ['-mavx512f', '-mavx512dq', '-mfma']),
  }
endif

loop_libraries = []
foreach name, flags : builds
  loop_libraries += static_library(
    'loops_' + name, 'loops/loops.c',
    c_args: common_args + flags + ['-DAFT_BUILD=' + name],
    pic: true,
    gnu_symbol_visibility: 'hidden',
  )
endforeach

checks = get_option('bounds_checks') ? 'True' : 'False'
py.extension_module(
  '_core', ['_core.pyx', 'loops/dispatch.c'],
  c_args: common_args + ['-D_USE_MATH_DEFINES'] + (is_x86 ? ['-DAFT_X86'] : []),
  cython_args: [
    '-X', 'language_level=3,wraparound=False,cdivision=True,cpow=True',
    '-X', 'boundscheck=@0@,initializedcheck=@0@'.format(checks),
    '--module-name', 'aftsmooth._core',
  ],
  dependencies: [openmp, cc.find_library('m', required: false)],
  link_with: loop_libraries,
  install: true,
  subdir: 'aftsmooth',
)
