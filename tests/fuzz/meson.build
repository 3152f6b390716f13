# Without libFuzzer the targets are still compiled, so that they are checked like all other code.
foreach target : ['config', 'control', 'nbd', 'recovery', 'ring']
  needs = [config_dep, control_dep, rig_dep]
  if get_option('fuzz')
    executable('fuzz-' + target, target + '.c', 'large_buffers.c', dependencies: needs,
      link_args: ['-fsanitize=fuzzer', '-Wl,--wrap=aligned_alloc,--wrap=free'])
  else
    static_library('fuzz-' + target, target + '.c', 'large_buffers.c', dependencies: needs)
  endif
endforeach
