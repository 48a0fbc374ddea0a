core_include = include_directories('core')
# The part of the core that is too large for a header. Whatever runs programs needs it.
core_sources = files('core/bordered/bordered.c')

# Each module includes the core files it needs: a function cimported from another module would
# tie the core to the interpreter.
modules = [
  'streams',
  'projections',
  'complementarity',
  'machine',
  'newton',
]

py.install_sources('__init__.py', 'status.py', subdir: 'hiergames/_kernels')
foreach name : modules
  py.extension_module(
    name,
    name + '.pyx',
    name == 'machine' ? core_sources : [],
    include_directories: core_include,
    dependencies: [openmp, libm],
    install: true,
    subdir: 'hiergames/_kernels',
  )
  py.install_sources(name + '.pyi', subdir: 'hiergames/_kernels')
endforeach
