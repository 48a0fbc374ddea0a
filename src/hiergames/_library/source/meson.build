# The core is compiled once more, without OpenMP. The linker then discards all that the header's
# functions do not reach, which includes every use of Python. Those flags are ELF's.
exports = meson.current_source_dir() / 'exports.map'
link_args = ['-Wl,--gc-sections', '-Wl,--no-undefined', '-Wl,--version-script=' + exports]
can_link = host_machine.system() == 'linux' and cc.has_multi_link_arguments(link_args)
wanted = get_option('library').require(can_link, error_message: 'it needs a GNU-style ELF linker')
if not wanted.allowed()
  subdir_done()
endif

c_args = [
  '-ffunction-sections',
  '-fdata-sections',
  '-fno-semantic-interposition',
  '-DHG_RELEASE="@0@"'.format(meson.project_version()),
]
if get_option('b_sanitize') != 'none'
  # AddressSanitizer's table of globals would keep the module's own alive.
  c_args += cc.get_supported_arguments('--param=asan-globals=0')
endif

folder = py.get_install_dir() / 'hiergames/_library/lib'
shared_library(
  'hiergames',
  'library.pyx',
  core_sources,
  c_args: c_args,
  include_directories: [core_include, include_directories('../include')],
  dependencies: [py.dependency().partial_dependency(compile_args: true, includes: true), libm],
  link_args: link_args,
  link_depends: 'exports.map',
  install: true,
  install_dir: folder,
)
foreach name, place : {
  'hiergames.pc': 'pkgconfig',
  'hiergames-config.cmake': 'cmake/hiergames',
  'hiergames-config-version.cmake': 'cmake/hiergames',
}
  configure_file(
    input: name + '.in',
    output: name,
    configuration: {'VERSION': meson.project_version()},
    install_dir: folder / place,
    install_tag: 'devel',
  )
endforeach
