project(
  'spl1', 'c',
  version: '0.1.0',
  license: 'MIT',
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'c_std=gnu11,c11'],
)

python = import('python').find_installation(pure: false)
# In a cross build, Cython runs on the machine that builds.
build_python = meson.is_cross_build() ? find_program('python3', native: true) : python
compiler = meson.get_compiler('c')
libomp = get_option('libomp')
if libomp == ''
  openmp = dependency('openmp', language: 'c', required: get_option('openmp'))
else
  # Apple's Clang refuses a plain -fopenmp, and comes without the library.
  openmp = declare_dependency(
    compile_args: ['-Xpreprocessor', '-fopenmp', '-I' + libomp / 'include'],
    link_args: ['-L' + libomp / 'lib', '-Wl,-rpath,' + libomp / 'lib', '-lomp'],
  )
endif
libm = compiler.find_library('m', required: false)

# These flags let loops vectorise. Unlike fast math, they leave NaN and infinity their meaning.
add_project_arguments(
  compiler.get_supported_arguments(
    '-fopenmp-simd', '-fno-math-errno', '-fno-trapping-math', '-ffp-contract=fast',
    '-Wno-psabi',  # see compiler.h
  ),
  language: 'c',
)
# Intel's Skylake family decodes a loop anew on every turn if a jump in it meets a 32-byte boundary.
add_project_arguments(
  compiler.get_supported_arguments('-Wa,-mbranches-within-32B-boundaries'),
  language: 'c',
)
# GCC cannot align Windows's stack for AVX, but spills vectors to it as if it had (GCC bug 54412).
if host_machine.system() == 'windows' and compiler.get_id() == 'gcc'
  if host_machine.cpu_family() == 'x86_64'
    add_project_arguments('-Wa,-muse-unaligned-vector-move', language: 'c')
  endif
endif
if not get_option('extensions')
  add_project_arguments('-DSPL1_NO_EXTENSIONS', language: 'c')  # see compiler.h
elif not get_option('dispatch')
  widest = compiler.run(
    '''#include <stdio.h>
    #include "runtime/compiler.h"
    int main(void) { printf("%d", has_avx2() + has_avx512()); }''',
    include_directories: include_directories('spl1/_kernels'),
    name: 'the probe of vector instructions',
  )
  add_project_arguments('-DSPL1_ONLY_COPY=' + widest.stdout(), language: 'c')
endif

# Cython's support code for memoryviews is compiled once, not into every kernel.
support = custom_target(
  output: '_cython_support.c',
  command: [build_python, '-m', 'cython', '-3', '--generate-shared', '@OUTPUT@'],
)
python.extension_module('_cython_support', support, subdir: 'spl1/_kernels', install: true)
translate = [build_python, '-P', files('spl1/_kernels/translate.py')]
cython_arguments = [
  '-3', '--fast-fail', '--shared', 'spl1._kernels._cython_support',
  '-Xboundscheck=' + (get_option('checked') ? 'True' : 'False'),
  '-Xwraparound=False', '-Xinitializedcheck=False', '-Xcdivision=True',
  '-Xauto_pickle=False', '-Xbinding=False',
]

kernels = {
  'descent': [
    'block_cycles',
    'blocks',
    'coordinate_descent',
    'coordinate_newton',
    'dense_descent',
    'gram',
    'group_descent',
    'output_columns',
    'residuals',
    'rounds',
    'weighted_columns',
  ],
  'io': [
    'svmlight',
  ],
  'losses': [
    'cox',
    'pointwise',
    'softmax',
  ],
  'matrix': [
    'batched',
    'major_axis',
    'shard',
    'transpose',
  ],
  'penalties': [
    'groups',
    'screening',
    'separable',
  ],
  'runtime': [
    'arrays',
    'indices',
    'threads',
  ],
}
foreach folder, names : kernels
  sources = []
  outputs = []
  foreach name : names
    sources += 'spl1/_kernels' / folder / name + '.pyx'
    outputs += name + '.c'
  endforeach
  translated = custom_target(
    folder + '_kernels',
    input: sources,
    output: outputs,
    depfile: folder + '.d',
    command: [translate, '@DEPFILE@', '@INPUT@', '--', cython_arguments],
  )
  foreach i : range(names.length())
    python.extension_module(
      names[i], translated[i],
      include_directories: 'spl1/_kernels',
      dependencies: [openmp, libm],
      subdir: 'spl1/_kernels' / folder,
      install: true,
    )
  endforeach
endforeach

# Ship the package folder without the kernels' sources or bytecode. Meson has no globs of its own.
not_shipped = run_command(
  build_python, '-c', '''
import pathlib, sys
for file in pathlib.Path(sys.argv[1]).rglob("*"):
    if file.suffix in (".pyx", ".pxd", ".pxi", ".h", ".c", ".pyc"):
        print(file.relative_to(sys.argv[1]).as_posix())
''', meson.current_source_dir() / 'spl1',
  check: true,
).stdout().split()
install_subdir(
  'spl1',
  exclude_files: not_shipped + ['_kernels/translate.py'],
  install_dir: python.get_install_dir(),
  install_tag: 'python-runtime',
)
