foreach name : passes['_compiler/backend']
  py.extension_module(name, name + '.pyx', install: true, subdir: 'hiergames/_compiler/backend')
endforeach
