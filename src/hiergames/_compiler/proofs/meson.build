foreach name : ['intervals', 'bends']
  py.extension_module(
    name,
    name + '.pyx',
    dependencies: libm,
    install: true,
    subdir: 'hiergames/_compiler/proofs',
  )
  cython_sources += ['_compiler/proofs' / name + '.pyx', '_compiler/proofs' / name + '.pxd']
endforeach
