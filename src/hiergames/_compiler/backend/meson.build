foreach name : ['flatten', 'means', 'pinning', 'writer']
  py.extension_module(name, name + '.pyx', install: true, subdir: 'hiergames/_compiler/backend')
  cython_sources += '_compiler/backend' / name + '.pyx'
endforeach
