core_include = include_directories('core')

# Each module includes the core files it needs: a function cimported from another module would
# tie the core to the interpreter.
modules = [
  'streams',
  'projections',
  'complementarity',
  'machine',
]

py.install_sources('__init__.py', 'status.py', subdir: 'hiergames/_kernels')
foreach name : modules
  py.extension_module(
    name,
    name + '.pyx',
    include_directories: core_include,
    dependencies: [openmp, libm],
    install: true,
    subdir: 'hiergames/_kernels',
  )
  py.install_sources(name + '.pyi', subdir: 'hiergames/_kernels')
endforeach
