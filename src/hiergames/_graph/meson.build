foreach name : ['buffers', 'nodes', 'graph', 'rewrite', 'derivatives', 'structure']
  py.extension_module(name, name + '.pyx', install: true, subdir: 'hiergames/_graph')
  cython_sources += ['_graph' / name + '.pyx', '_graph' / name + '.pxd']
endforeach
