project(
  'hiergames',
  'c',
  'cython',
  version: '0.2.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.3.0',
  default_options: ['buildtype=release', 'c_std=gnu11'],
)

py = import('python').find_installation(pure: false)
cc = meson.get_compiler('c')
openmp = dependency('openmp', required: get_option('openmp'))
libm = cc.find_library('m', required: false)

# No fast-math, which removes NaN checks, and no contraction, so every processor gives the same bits.
add_project_arguments(
  cc.get_supported_arguments('-fno-math-errno', '-fno-trapping-math', '-ffp-contract=off', '-Wno-unused-function'),
  language: 'c',
)
checked = get_option('bounds_checks') ? 'True' : 'False'
add_project_arguments(
  '-Xlanguage_level=3,cdivision=True,wraparound=False,auto_pickle=False',
  '-Xboundscheck=@0@,initializedcheck=@0@'.format(checked),
  language: 'cython',
)

packages = [
  '_api',
  '_api/private',
  '_compiler',
  '_compiler/backend',
  '_compiler/proofs',
  '_graph',
  '_io',
  '_library',
  '_model',
  '_model/distributions',
  '_model/expressions',
  '_model/labels',
  '_operators',
  '_results',
  '_runtime',
  '_sampling',
  '_solvers',
  '_solvers/best_response',
  '_solvers/joint',
  '_solvers/jumps',
  '_solvers/newton',
  '_solvers/proximal',
  '_solvers/whole',
  '_util',
  '_verification',
]
left_out = ['__pycache__', '_kernels', '_library/lib', '_library/source']
foreach package : packages
  left_out += package / '__pycache__'
endforeach

# The compiler's passes over every node. Unlike the kernels, they cimport one another.
cython_sources = []
foreach package : ['_graph', '_compiler/backend', '_compiler/proofs']
  subdir('src/hiergames' / package)
  cython_sources += package / 'meson.build'
endforeach

install_subdir(
  'src/hiergames',
  install_dir: py.get_install_dir(),
  exclude_files: cython_sources,
  exclude_directories: left_out,
  install_tag: 'python-runtime',
)
subdir('src/hiergames/_kernels')
subdir('src/hiergames/_library/source')
