foreach name : passes['_graph']
  py.extension_module(name, name + '.pyx', install: true, subdir: 'hiergames/_graph')
endforeach
