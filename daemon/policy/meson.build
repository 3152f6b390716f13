policy_needs = [common_dep, judy, libm]
policy_dep = declare_dependency(dependencies: policy_needs,
  link_with: static_library('policy',
    'partitioners.c', 'planner.c', 'profile.c', 'ram.c', 'scheme.c', 'sharing.c',
    'auto/auto.c', 'auto/choice.c', 'auto/lru_shares.c', 'auto/price.c', 'auto/explain.c', 'auto/miniature.c', 'auto/quotas.c',
    'auto/reader.c', 'auto/trials.c',
    'curves/curve.c', 'curves/heat.c', 'curves/reuse.c', 'curves/sizing_curve.c', 'curves/solver.c',
    'schemes/cloudcache.c', 'schemes/eci.c', 'schemes/fair.c', 'schemes/fixed.c', 'schemes/grem.c',
    'schemes/lmst.c', 'schemes/miss_equation.c', 'schemes/slo.c', 'schemes/two_level.c',
    'schemes/vcacheshare.c', 'schemes/vfrm.c', 'schemes/wss.c', 'schemes/zones.c',
    dependencies: policy_needs))
